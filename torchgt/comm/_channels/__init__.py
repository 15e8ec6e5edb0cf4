"""One exchange with the neighbours: plain, compressed, in several rounds, or link by link."""
