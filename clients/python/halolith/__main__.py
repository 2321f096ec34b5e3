from halolith.cli import main

main()
