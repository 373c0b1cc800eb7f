"""Facts that split the outcomes into cells: samples, intervals or orthants."""
