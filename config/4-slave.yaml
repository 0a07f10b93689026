# The panel runs the TOP Master driver, so the bridge is its slave and holds the memory.
lines:
  - port: /dev/ttyUSB0
    role: slave
    silence_ms: 5000              # values turn Uncertain when the panel stops asking this long
    stations:
      - name: Press1
        station: 1                # the number that the panel asks for
        retain: true              # keep the memory across restarts
        writable: [200-209]       # what clients write here, the panel reads next
