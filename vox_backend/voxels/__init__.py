"""The one voxel representation, which every producer makes and every structure is built from."""
