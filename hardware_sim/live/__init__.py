"""The simulator in real time: processes, pseudo-terminals and sockets."""
