# Two panels on one RS-485 line, with named tags and a few things open for writing.
lines:
  - port: /dev/ttyUSB0
    baudrate: 115200
    stations:
      - name: Press1
        station: 1
        words: [0-19, 500]            # browsable, besides the tags
        bits: [100, 101.03]           # all 16 bits of a word, or one
        writable: [500, 100.03]       # raw words and bits that clients may write
        tags:
          # The panel holds tenths of a degree: 2203 is served as 220.3.
          - {name: Temperature, address: D0010, type: int16, scale: 0.1, unit: °C, range: [0, 400]}
          # A dot makes a folder. A write outside `range` is refused.
          - {name: Oven.Setpoint, address: D0200, type: float32, range: [20, 300], access: rw, history: true}
          - {name: Oven.DoorOpen, address: D0101.03}
          - {name: Recipe, address: D0300, type: string, length: 16}
          - {name: Profile, address: D0400, type: uint16, count: 8}

      - name: Mixer1
        station: 2
        model: xtop
        encoding: cp949               # Korean text
        on_failure: hold              # while it is away, keep its last values, marked Uncertain
        tag_files: [mixer1.csv]       # relative to this file; .xlsx and Kepware's CSV work too
