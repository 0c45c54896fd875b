"""What a run tells its user, in words, tables and pictures: on the screen and in the report."""
