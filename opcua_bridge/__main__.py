from opcua_bridge.cli import main

main()
