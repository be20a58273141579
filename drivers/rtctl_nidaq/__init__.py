"""National Instruments cards, through NI-DAQmx. Tested against a stand-in for its library, not yet on a card."""
