# Autonics MT4 meters. They need a line of their own, which runs at 9600 baud unless told otherwise.
lines:
  - port: /dev/ttyUSB1
    stations:
      - {name: Meter1, station: 1, model: mt4}
      - {name: Supply, station: 2, model: mt4, unit: V, range: [0, 500], history: true}

  - port: tcp://192.0.2.20:4001   # a serial-to-Ethernet converter
    baudrate: 38400               # what the converter is set to
    stations:
      - {name: Current, station: 1, model: mt4, firmware: new, unit: A}
