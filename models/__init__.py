"""What a process is: its parts, its simulator and its filter."""
