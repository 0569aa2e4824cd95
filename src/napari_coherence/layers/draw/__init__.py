"""Lines, tubes, colours and legends: how a result looks in the viewer."""
