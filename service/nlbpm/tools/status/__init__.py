"""`nlbpm status`: a running IOC at a glance."""
