"""Images and preimages of polynomial maps: envelopes, regions and cheapest impulses."""
