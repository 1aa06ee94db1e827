from sidecar.cli.entry import main

main()
