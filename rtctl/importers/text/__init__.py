"""Tables in text: CSV and its kin, and LabVIEW's format."""
