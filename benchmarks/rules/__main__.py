from benchmarks.rules.removing import main

main()
