from rsmaps.cli import main

main(prog_name="rsmaps")
