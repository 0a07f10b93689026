"""`role: master`: the bridge asks, and the stations answer.

station       what users want of one station: subscriptions, reads and writes
planner       which blocks cover those words in the least time
polls         when each block is due
scheduler     which job gets the line next
line          the loop that carries each job out
reader        one try at a block
layout        the holes and the longest read that a device has shown
writes        the writes that wait, joined into frames
writer        one try at a write
transactions  one request on the wire, and what came back
state         whether a station is online, and when it is probed
guard         why a late reply is never taken for another request's
"""
