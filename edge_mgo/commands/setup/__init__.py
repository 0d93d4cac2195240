"""What `edge-mgo init` finds, asks and writes."""
