"""What the tests share: ways to run, problems, oracles and stand-ins."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
