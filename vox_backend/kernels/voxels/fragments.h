// Sorts partial leaves by key, and merges those of each leaf.
#pragma once
#include "voxels/voxels.h"

// Fragments are partial leaves. Those of leaf i are order[runs[i]] to order[runs[i + 1] - 1].
SHARED struct Runs {
  const i32 *order;  // Null if the fragments are in order.
  const i32 *runs;
  const u64 *masks;
};
#define FOR_EACH_FRAGMENT(fragment, fragments, leaf)                                \
  for (i32 at_ = (fragments).runs[leaf]; at_ < (fragments).runs[(leaf) + 1]; at_++) \
    if (i64 fragment = (fragments).order ? (fragments).order[at_] : at_; true)

// Keys give up their shared high bits for an index in their low ones: sort is far faster than
// argsort.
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

// `tallies` are now their prefix sums.
BLOCK_KERNEL(deal_digits, SortPass) {
  i32 next[DIGITS];
  for (i64 digit = 0; digit < DIGITS; digit++)
    next[digit] = args.tallies[digit * args.block_count + index];
  visit_digits(args, index, [&](u64 value, i32 digit) { args.sorted[next[digit]++] = value; });
}

// For each 256 sorted, numbered keys.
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
  i32 first = 256 * index, end = min(first + 256, args.count), found = 0;
  u64 last = first ? args.numbered[first - 1] >> args.index_bits : ~0ull;
  u8 starts[256];
  for (i32 at = first; at < end; at++) {
    u64 key = args.numbered[at] >> args.index_bits;
    starts[found] = at - first;
    found += key != last;
    last = key;
  }
  if (!args.order) {
    args.firsts[index] = found;
    return;
  }
  for (i32 at = first; at < end; at++)
    args.order[at] = args.numbered[at] & ((1ull << args.index_bits) - 1);
  for (i32 i = 0, run = args.firsts[index]; i < found; i++, run++) {
    args.runs[run] = first + starts[i];
    args.keys[run] = args.numbered[first + starts[i]] >> args.index_bits | args.high_bits;
  }
}

SHARED struct UniteMasks {
  Runs fragments;
  u64 *masks;
};
KERNEL(unite_masks, UniteMasks) {
  u64 mask = 0;
  FOR_EACH_FRAGMENT (fragment, args.fragments, index) mask |= args.fragments.masks[fragment];
  args.masks[index] = mask;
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

// Which of two voxels keeps a cell. It looks at the voxels alone, so the order of merging is free.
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
  u64 *attributes;
};
KERNEL(merge_attributes, MergeAttributes) {
  u64 mask = args.masks[index], written = 0, *merged = args.attributes + args.starts[index];
  FOR_EACH_FRAGMENT (fragment, args.fragments, index) {
    const u64 *source = args.fragment_attributes + args.fragment_starts[fragment];
    FOR_EACH_BIT (bit, args.fragments.masks[fragment]) {
      u64 attribute = *source++, &kept = merged[rank_of(mask, bit)];
      if (!(written >> bit & 1) || outranks(args.materials, attribute, kept)) kept = attribute;
    }
    written |= args.fragments.masks[fragment];
  }
}
