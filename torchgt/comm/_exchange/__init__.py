"""One exchange with the neighbors: plain, compressed, in several rounds, or link by link."""
