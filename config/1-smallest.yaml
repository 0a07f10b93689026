# One panel. All of its words and bits can be browsed and read; nothing can be written.
lines:
  - port: /dev/ttyUSB0          # COM3 on Windows; `opcua-bridge scan` lists the ports
    stations:
      - {name: Press1, station: 1}
