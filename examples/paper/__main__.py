from examples.paper.command import main

main()
