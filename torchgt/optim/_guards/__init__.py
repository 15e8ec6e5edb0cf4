"""What every optimizer checks, before its first message and at each step."""
