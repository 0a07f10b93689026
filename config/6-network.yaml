# Open to the plant's network, encrypted, with users. docs/security.md has the steps.
server:
  endpoint: opc.tcp://0.0.0.0:4840
  security: encrypted
  hostnames: [gateway.plant.example]    # further names to put in the certificate
  users:
    # Nobody knows the passwords of these two. Make your own with `opcua-bridge user hash`.
    - name: scada
      password_hash: "$argon2id$v=19$m=65536,t=3,p=4$JVti3fR93rMnd0TUHqjeBg$DlhE+HVfgMi2Yitlrn532OTK7t/9myXCNg7BE6cDF7o"
      access: write
    - name: quality
      password_hash: "$argon2id$v=19$m=65536,t=3,p=4$bVMEU4cPgZtg68BgEtg6sA$l+FtvN17GM5VLGnP8CqAOPE79IxhPWHomNqsD0Uyqqs"
      access: read
      stations: {Press2: none}

lines:
  - port: rfc2217://192.0.2.21:4001
    stations:
      - {name: Press1, station: 1, writable: [200-219]}
      - {name: Press2, station: 2}
