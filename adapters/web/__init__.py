"""What the control room's page and a site's page share. Only `settings` loads without aiohttp."""
