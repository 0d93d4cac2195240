"""Self-contained HTML reports: tables, and plots as inline SVG."""
