"""What reads a store or a single point: pictures, reports, tuning and export."""
