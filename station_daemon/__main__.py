import sys

from station_daemon.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
