"""The station daemon: serial port, gpsd, spool and uplink."""
