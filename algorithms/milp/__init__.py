"""General tools for mixed-integer programs: bounds, KKT conditions, branching and slack."""
