"""What this node grants: its ledger, its instances and the drivers that run them."""
