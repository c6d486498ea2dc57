"""Files as tables of columns, with the expressions and formulas that read those."""
