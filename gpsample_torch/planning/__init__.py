"""What a method must provide, and the choice among the methods' own estimates. Nothing here knows any one method."""
