"""What each command does, from its run file to its folder of results. Nothing here is public."""
