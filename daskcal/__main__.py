from daskcal.cli import main

main()
