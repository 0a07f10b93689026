# An alarm, named states, and publishing to a broker. See docs/alarms.md and docs/mqtt.md.
lines:
  - port: /dev/ttyUSB0
    stations:
      - name: Press1
        station: 1
        offline_alarm: true
        tags:
          - {name: Mode, address: D0020.04, width: 4, states: {0: Stopped, 1: Running, 5: Fault}}
          - name: Heat
            address: D0010
            type: int16
            scale: 0.1
            unit: °C
            invalid: [32767]
            alarm: {high: 250, high_high: 280, deadband: 2, delay_ms: 500}
mqtt:
  brokers: [mqtt://127.0.0.1:1883]
  format: json
  group: Plant1
  node: Gateway1
