from overlane.cli.main import main

main()
