"""The control room: clearing, rounds and settlement. It never sees a site's costs or plant."""
