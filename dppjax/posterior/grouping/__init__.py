"""Groups: in each draw the components that form one, and their summary. docs/groups.md gives the rule."""
