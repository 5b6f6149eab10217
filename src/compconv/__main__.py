from compconv.cli import main

main()
