"""What the recipes share: data, training loops, command lines and figures."""
