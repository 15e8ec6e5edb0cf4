"""An open network whose members are listed in a file, each with a key of its own."""
