# A master panel already talks to two slave panels. A third adapter only listens.
lines:
  - port: /dev/ttyUSB0
    role: listen
    stations:
      - {name: Infeed, station: 1}
      - {name: Outfeed, station: 2}
