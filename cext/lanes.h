/* Four doubles at a time, on any processor, through the compiler's vector extension. */

#pragma once
#include <features.h>

/* On x86-64 each such function is compiled twice, and the loader picks the one that the processor
   can run. `flatten` draws its helpers into both. ARM64 always has vector instructions. */
#if !defined(__x86_64__) || !defined(__GLIBC__) || defined(__clang__) || defined(PMU_BASELINE)
#define VECTORISED
#elif __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default"), flatten))
#else
#define VECTORISED __attribute__((target_clones("fma", "default"), flatten))
#endif

enum { LANES = 4, TILE = 256 };

typedef double Lanes __attribute__((vector_size(32)));
typedef double LooseLanes __attribute__((vector_size(32), aligned(8), may_alias));
/* The spare cache line keeps a stack of tiles from falling into the same few cache sets. */
typedef double Tile[TILE + 8] __attribute__((aligned(64)));

/* Macros, since a function that passes a vector would differ between the two versions. */
#define load(from) (*(const LooseLanes *)(from))
#define store(to, value) (*(LooseLanes *)(to) = (value))
#define lanes(a, b, c, d) ((Lanes){a, b, c, d})
#define zeros() lanes(0, 0, 0, 0)
#define total(value) ({ Lanes v_ = (value); (v_[0] + v_[2]) + (v_[1] + v_[3]); })
