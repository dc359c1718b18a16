from msmcanprog.cli.main import main

main()
