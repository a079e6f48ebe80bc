"""Results as people see them: words, tables, figures and the HTML report."""
