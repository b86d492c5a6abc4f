"""Who is believed in a locked overlay: operators' keys, certificates, and the keys of each pair."""
