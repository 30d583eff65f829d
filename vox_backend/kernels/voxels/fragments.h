// Sorts partial leaves by key, and merges those of each leaf.
#pragma once
#include "voxels/voxels.h"

// Fragments are partial leaves. Those of leaf i are order[runs[i]] to order[runs[i + 1] - 1].
SHARED struct Runs {
  const i32 *order;  // Null if the fragments are in order.
  const i32 *runs;
  const u64 *masks;
  i32 leaf_count;
};

// A dense mesh that is a few voxels wide crowds all its triangles into one leaf, and one GPU thread
// would need seconds for them. So a leaf's own thread takes only the head of a long run. The tail
// is cut at each multiple of PIECE_SIZE, and a kernel of its own reduces those pieces to one entry
// for each cell, in a table with a row of 64 for each piece.
constexpr i32 PIECE_SIZE = 256;

struct Piece {
  i32 leaf, first, end;
};
#define FOR_EACH_FRAGMENT(fragment, fragments, piece)     \
  for (i32 at_ = (piece).first; at_ < (piece).end; at_++) \
    if (i64 fragment = (fragments).order ? (fragments).order[at_] : at_; true)

DEVICE Piece head_of(const Runs &fragments, i32 leaf) {
  i32 first = fragments.runs[leaf];
  return {leaf, first, min(fragments.runs[leaf + 1], (first / PIECE_SIZE + 2) * PIECE_SIZE)};
}
DEVICE bool has_tail(const Runs &fragments, Piece head) {
  return head.end < fragments.runs[head.leaf + 1];
}

// The tail piece with this number. It is empty where that place belongs to a head.
DEVICE Piece tail_piece(const Runs &fragments, i32 number) {
  i32 first = number * PIECE_SIZE,
      leaf = run_containing(fragments.runs, fragments.leaf_count, first);
  bool is_tail = first >= head_of(fragments, leaf).end;
  return {leaf, first, is_tail ? min(first + PIECE_SIZE, fragments.runs[leaf + 1]) : first};
}

// The entry for a cell of a leaf that has a tail. No two such leaves begin in the same piece.
DEVICE i64 tail_entry(const Runs &fragments, i32 leaf, i32 bit) {
  return (i64)(fragments.runs[leaf] / PIECE_SIZE) * 64 + bit;
}
constexpr u64 EMPTY_ENTRY = ~0ull;

// Trades a key's shared high bits for an index in its low ones: sort is far faster than argsort.
SHARED struct NumberKeys {
  const u64 *keys;
  i32 index_bits;
  u64 *numbered;
};
KERNEL(number_keys, NumberKeys) {
  args.numbered[index] = args.keys[index] << args.index_bits | index;
}

// One pass of a radix sort. An item is a block of values, and `tallies` is (digits, blocks).
constexpr i32 DIGITS = 1 << 10;

SHARED struct SortPass {
  const u64 *values;
  i32 count;
  i32 block_size;
  i32 block_count;
  i32 shift;
  i32 *tallies;
  u64 *sorted;
};

template <class Visit>
DEVICE void visit_digits(const SortPass &pass, i32 block, Visit visit) {
  i64 first = (i64)block * pass.block_size, end = min(first + pass.block_size, pass.count);
  for (i64 at = first; at < end; at++)
    visit(pass.values[at], pass.values[at] >> pass.shift & (DIGITS - 1));
}

BLOCK_KERNEL(tally_digits, SortPass) {
  i32 tallies[DIGITS] = {};
  visit_digits(args, index, [&](u64, i32 digit) { tallies[digit]++; });
  for (i64 digit = 0; digit < DIGITS; digit++)
    args.tallies[digit * args.block_count + index] = tallies[digit];
}

// Moves the values to their sorted places. `tallies` now holds its prefix sums.
BLOCK_KERNEL(deal_digits, SortPass) {
  i32 next[DIGITS];
  for (i64 digit = 0; digit < DIGITS; digit++)
    next[digit] = args.tallies[digit * args.block_count + index];
  visit_digits(args, index, [&](u64 value, i32 digit) { args.sorted[next[digit]++] = value; });
}

// Splits sorted, numbered keys into runs of equal keys. An item is 256 of them.
SHARED struct SplitKeys {
  const u64 *numbered;
  i32 count;
  i32 index_bits;
  u64 high_bits;
  i32 *firsts;  // Their number of new keys; then the prefix sums of that.
  i32 *order;   // Null the first time, as are the next two.
  i32 *runs;
  u64 *keys;
};
KERNEL(split_keys, SplitKeys) {
  i32 first = 256 * index, end = min(first + 256, args.count), run_count = 0;
  u64 last = first ? args.numbered[first - 1] >> args.index_bits : ~0ull;
  u8 starts[256];
  for (i32 at = first; at < end; at++) {
    u64 key = args.numbered[at] >> args.index_bits;
    starts[run_count] = at - first;
    run_count += key != last;
    last = key;
  }
  if (!args.order) {
    args.firsts[index] = run_count;
    return;
  }
  for (i32 at = first; at < end; at++)
    args.order[at] = args.numbered[at] & ((1ull << args.index_bits) - 1);
  for (i32 i = 0, run = args.firsts[index]; i < run_count; i++, run++) {
    args.runs[run] = first + starts[i];
    args.keys[run] = args.numbered[first + starts[i]] >> args.index_bits | args.high_bits;
  }
}

SHARED struct UniteMasks {
  Runs fragments;
  u64 *masks;
};
DEVICE u64 united_mask(const Runs &fragments, Piece piece) {
  u64 mask = 0;
  FOR_EACH_FRAGMENT (fragment, fragments, piece) mask |= fragments.masks[fragment];
  return mask;
}
KERNEL(unite_masks, UniteMasks) {
  args.masks[index] = united_mask(args.fragments, head_of(args.fragments, index));
}
KERNEL(unite_tails, UniteMasks) {
  Piece piece = tail_piece(args.fragments, index);
  if (u64 mask = united_mask(args.fragments, piece))
    atomic_change(args.masks + piece.leaf, [&](u64 held) { return held | mask; });
}

// Writes the fragments in the order of their leaves.
SHARED struct OrderFragments {
  Runs fragments;
  const i32 *items;
  u64 *ordered_masks;
  i32 *ordered_items;
};
KERNEL(order_fragments, OrderFragments) {
  i32 fragment = args.fragments.order[index];
  args.ordered_masks[index] = args.fragments.masks[fragment];
  args.ordered_items[index] = args.items[fragment];
}

// Whether voxel `a` takes a cell from `b`. Only the voxels count, so they can merge in any order.
DEVICE bool outranks(const Material *materials, u64 a, u64 b) {
  i32 of_a = materials ? materials[a >> MATERIAL_SHIFT].priority : 0;
  i32 of_b = materials ? materials[b >> MATERIAL_SHIFT].priority : 0;
  return of_a != of_b ? of_a > of_b : a << (64 - MATERIAL_SHIFT) > b << (64 - MATERIAL_SHIFT);
}

SHARED struct MergeAttributes {
  Runs fragments;
  const i32 *fragment_starts;
  const u64 *fragment_attributes;
  const Material *materials;
  const u64 *masks;
  const i32 *starts;
  u64 *tail_attributes;
  u64 *attributes;
};

// Calls visit(bit, attribute) for each voxel of each fragment.
template <class Visit>
DEVICE void visit_voxels(const MergeAttributes &args, Piece piece, Visit visit) {
  FOR_EACH_FRAGMENT (fragment, args.fragments, piece) {
    const u64 *source = args.fragment_attributes + args.fragment_starts[fragment];
    FOR_EACH_BIT (bit, args.fragments.masks[fragment]) visit(bit, *source++);
  }
}

KERNEL(merge_tails, MergeAttributes) {
  Piece piece = tail_piece(args.fragments, index);
  visit_voxels(args, piece, [&](i32 bit, u64 attribute) {
    atomic_change(args.tail_attributes + tail_entry(args.fragments, piece.leaf, bit),
                  [&](u64 held) {
                    if (held == EMPTY_ENTRY || outranks(args.materials, attribute, held))
                      return attribute;
                    // Threads come in any order, so a tie must not go to the first.
                    return outranks(args.materials, held, attribute) ? held : min(attribute, held);
                  });
  });
}

KERNEL(merge_attributes, MergeAttributes) {
  u64 mask = args.masks[index], written = 0, *merged = args.attributes + args.starts[index];
  auto offer = [&](i32 bit, u64 attribute) {
    u64 &kept = merged[rank_of(mask, bit)];
    if (!(written >> bit & 1) || outranks(args.materials, attribute, kept)) kept = attribute;
    written |= 1ull << bit;
  };
  Piece head = head_of(args.fragments, index);
  visit_voxels(args, head, offer);
  FOR_EACH_BIT (bit, has_tail(args.fragments, head) ? mask : 0)
    if (u64 best = args.tail_attributes[tail_entry(args.fragments, index, bit)];
        best != EMPTY_ENTRY)
      offer(bit, best);
}
