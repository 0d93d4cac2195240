"""Tomorrow's load and renewables, each as a forecast inside a band."""
