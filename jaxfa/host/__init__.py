"""The machine around a run: files, devices, hosts, threads, signals, memory and the clock."""
