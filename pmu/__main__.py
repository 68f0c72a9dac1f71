from pmu.cli import main

main()
