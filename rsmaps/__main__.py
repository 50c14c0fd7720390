import gc

from rsmaps.cli import main


def run() -> None:
    # The modules live until exit. Searching them for garbage then would take a sixth of a query's time.
    gc.freeze()
    main(prog_name="rsmaps")


if __name__ == "__main__":
    run()
