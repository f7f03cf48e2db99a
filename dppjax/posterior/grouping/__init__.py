"""Groups: from fits of few rows, the components that form one, and their summary. See docs/groups.md."""
