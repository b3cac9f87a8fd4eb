// SPDX-License-Identifier: GPL-3.0-or-later
// The exact Cholesky factors of a sliding window's covariance, with one window in each lane.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_CHOLESKY_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_CHOLESKY_INL_H
#undef MMSYNC_CHOLESKY_INL_H
#else
#define MMSYNC_CHOLESKY_INL_H
#endif

#include "algebra/lanes-inl.h"

#include "algebra/interrupt_check.h"

#include <optional>

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

//! Where entry (i, j <= i) of a lower triangle is stored.
constexpr Index packed(Index i, Index j) {
    return i * (i + 1) / 2 + j;
}

//! Floats of the factors of one vector of windows: slots, with each diagonal entry inverted.
constexpr Index factor_size(Index chains) {
    return packed(chains, 0) * slot;
}

// Sliding sums and FFTs leave rounding error behind a strong signal; this much of the block's
// energy on the diagonal keeps that error from scoring in the silence after it.
HWY_INLINE double least_pivot(double block_energy) {
    return 1e-13 * block_energy + 1e-70;
}

//! Slides the covariance, and factorises each window's anew. Each entry is done for a tile of
//! windows before the next, so that no step waits for the root or the sum before it.
class SlidingCholesky {
public:
    SlidingCholesky(Index chains, Index length, Index block)
        : tile(round_up(std::max<Index>(128 / chains / widest * widest, 1), lanes<float>)),
          d_chains(chains), d_length(length), d_samples(chains, skewed(block + length + widest)),
          d_matrix(packed(chains, 0), tile), d_running(packed(chains, 0)), d_floors(chains) {}

    const Index tile;

    //! Restarts at the window that begins at `first`, to go on for `count` windows.
    void restart(const Samples& samples, Index first, Index count, InterruptCheck& interrupt) {
        const Index span = round_up(count, lanes<float>) + d_length;
        gather(samples, first, span, d_samples);
        for (Index i = 0; i < d_chains; i++) {
            for (Index j = 0; j <= i; j++)
                d_running[packed(i, j)] = inner(d_samples, i, d_samples, j, d_length);
            d_floors[i] = least_pivot(energy(d_samples, i, span));
            interrupt.worked(i * d_length);
        }
    }

    //! Writes the factors of up to a tile of windows from `at`, which must follow the last.
    void factorise(Index at, Index count, float* factors) {
        for (Index i = 0; i < d_chains; i++) {
            for (Index j = 0; j < i; j++) {
                slide<false>(i, j, at, count);
                eliminate(i, j, count, factors);
            }
            slide<true>(i, i, at, count);
            invert_pivot(i, count, factors);
        }
    }

private:
    template <bool diagonal>
    HWY_INLINE void slide(Index i, Index j, Index at, Index count) {
        const Index width = d_samples.width, length = d_length;
        const double *a = d_samples.re(i) + at, *b = d_samples.re(j) + at;
        double *re = d_matrix.re(packed(i, j)), *im = d_matrix.im(packed(i, j));
        Cx<double> sum = splat(d_running[packed(i, j)]);
        // Each window's sum, from what the one after it gains and loses.
        const auto step = [](Vec<double> change, Vec<double>& first, double* out) {
            const Vec<double> changes = running_sum(change);
            store(first + (changes - change), out);
            first = first + last_lane(changes);
        };
        for (Index n = 0; n < count; n += lanes<double>) {
            const auto product = [&](Index k) {
                return mul_conj<double>({load(a + k), load(a + width + k)},
                                        {load(b + k), load(b + width + k)});
            };
            const Cx<double> change = sub(product(n + length), product(n));
            step(change.re, sum.re, re + n);
            if (!diagonal)
                step(change.im, sum.im, im + n);
        }
        d_running[packed(i, j)] = {hn::GetLane(sum.re), hn::GetLane(sum.im)};
    }

    HWY_INLINE float* place(float* factors, Index entry, Index n) const {
        return factors + n / lanes<float> * factor_size(d_chains) + entry * slot + n % lanes<float>;
    }

    HWY_INLINE void eliminate(Index i, Index j, Index count, float* factors) {
        for (Index n = 0; n < count; n += lanes<double>) {
            Cx<double> value = load(d_matrix, packed(i, j), n);
            for (Index k = 0; k < j; k++)
                value = sub(value, mul_conj(load(d_matrix, packed(i, k), n),
                                            load(d_matrix, packed(j, k), n)));
            value = scale(value, load(d_matrix.re(packed(j, j)) + n));
            float* out = place(factors, packed(i, j), n);
            store(value, d_matrix, packed(i, j), n);
            store_as_floats(value.re, out);
            store_as_floats(value.im, out + lanes<float>);
        }
    }

    HWY_INLINE void invert_pivot(Index i, Index count, float* factors) {
        double* diagonal = d_matrix.re(packed(i, i));
        const Vec<double> zero = splat(0.0), floor = splat(d_floors[i]);
        for (Index n = 0; n < count; n += lanes<double>) {
            Vec<double> explained = zero;
            for (Index j = 0; j < i; j++)
                explained = add_power(load(d_matrix, packed(i, j), n), explained);
            const Vec<double> own = hn::Max(load(diagonal + n), zero);
            const Vec<double> loading = hn::MulAdd(own, splat(diagonal_loading), floor);
            store(hn::Max(own - explained, zero) + loading, diagonal + n);
        }
        // No other chain needs the last one's root, so single precision will do, if it is in range.
        const bool last = i + 1 == d_chains;
        const Vec<double> unit = splat(last ? 1.0 / d_floors[i] : 1.0);
        for (Index n = 0; n < count && !last; n += lanes<double>)
            store(splat(1.0) / hn::Sqrt(load(diagonal + n)), diagonal + n);
        float* out = place(factors, packed(i, i), 0);
        const Index size = factor_size(d_chains) / lanes<float>;
        for (Index n = 0; n < count; n += lanes<float>)
            for (Index l = 0; l < lanes<float>; l += lanes<double>)
                store_as_floats(load(diagonal + n + l) * unit, out + n * size + l);
        const Vec<float> root = splat(float(1.0 / std::sqrt(d_floors[i])));
        for (Index n = 0; n < count && last; n += lanes<float>)
            store(root / hn::Sqrt(load(out + n * size)), out + n * size);
    }

    const Index d_chains, d_length;
    Planar<double> d_samples, d_matrix;
    Complexes d_running;
    Reals d_floors;
};

//! Updates one factorisation, L D L^H, for each sample that enters and each that leaves (Gill,
//! Golub, Murray and Saunders' method C1). That costs the square of the chains, not their cube.
class UpdatedCholesky {
public:
    UpdatedCholesky(Index chains, Index length, Index block)
        : d_chains(chains), d_length(length), d_samples(chains, skewed(block + length + widest)),
          d_lower(chains, skewed(chains + lanes<double>)), d_vectors(3, chains), d_pivots(chains),
          d_floors(chains), d_energy(chains),
          d_singles(lanes<float>, skewed(packed(chains, 0) + widest)) {}

    void restart(const Samples& samples, Index first, Index count, InterruptCheck& interrupt) {
        const Index span = round_up(count, lanes<float>) + d_length;
        gather(samples, first, span, d_samples);
        std::fill_n(d_lower.re(0), 2 * d_chains * d_lower.width, 0.0);
        for (Index i = 0; i < d_chains; i++) {
            d_pivots[i] = d_floors[i] = least_pivot(energy(d_samples, i, span));
            d_energy[i] = 0.0;
        }
        for (Index n = 0; n < d_length; n += 2) {
            update(n, n + 1, n + 1 < d_length);
            interrupt.worked(2 * d_chains * d_chains);
        }
        d_at = 0;
    }

    void next(float* factors) {
        const Index chains = d_chains, apart = 2 * d_singles.width;
        for (Index l = 0; l < lanes<float>; l++, d_at++) {
            float *re = d_singles.re(l), *im = d_singles.im(l);
            for (Index j = 0; j < chains; re += chains - j, im += chains - j, j++) {
                const double root = std::sqrt(pivot(j));
                const double *column_re = d_lower.re(j) + j, *column_im = d_lower.im(j) + j;
                for (Index i = 0; i < chains - j; i += lanes<double>) {
                    store_as_floats(load(column_re + i) * splat(root), re + i);
                    store_as_floats(load(column_im + i) * splat(root), im + i);
                }
                re[0] = float(1.0 / root);
            }
            update(d_at + d_length, d_at, -1.0);
        }
        const float *re = d_singles.re(0), *im = d_singles.im(0);
        for (Index j = 0; j < chains; j++)
            for (Index i = j; i < chains; i++, re++, im++) {
                float* HWY_RESTRICT out = factors + packed(i, j) * slot;
                for (Index l = 0; l < lanes<float>; l++) {
                    out[l] = re[l * apart];
                    out[lanes<float> + l] = im[l * apart];
                }
            }
    }

    //! In place of the factors: the next window's x^H R^-1 x, with x column `at` of `rows`.
    float next_score(const Planar<float>& rows, Index at) {
        for (Index i = 0; i < d_chains; i++) {
            d_vectors.re(2)[i] = rows.re(i)[at];
            d_vectors.im(2)[i] = rows.im(i)[at];
        }
        const double score = update<true>(d_at + d_length, d_at, -1.0);
        d_at++;
        return float(score);
    }

private:
    double pivot(Index j) const {
        return d_pivots[j] + diagonal_loading * std::max(d_energy[j], 0.0);
    }

    // Adds sample `first`, and `second` times its weight, in one pass over the factor. The
    // same pass can score the third of `d_vectors`, against the factor as it was.
    template <bool scoring = false>
    double update(Index first, Index second, double second_weight) {
        double weights[] = {1.0, second_weight}, score = 0.0;
        for (Index i = 0; i < d_chains; i++)
            for (Index k : {0, 1}) {
                d_vectors.re(k)[i] = d_samples.re(i)[k ? second : first];
                d_vectors.im(k)[i] = d_samples.im(i)[k ? second : first];
            }
        double *x_re = d_vectors.re(2), *x_im = d_vectors.im(2);
        double *u_re = d_vectors.re(0), *u_im = d_vectors.im(0);
        double *v_re = d_vectors.re(1), *v_im = d_vectors.im(1);
        for (Index j = 0, chains = d_chains; j < chains; j++) {
            const cf64 heads[] = {{u_re[j], u_im[j]}, {v_re[j], v_im[j]}, {x_re[j], x_im[j]}};
            if (scoring)
                score += power(heads[2]) / pivot(j);
            const auto gained = [&](Index n) {
                return power(cf64(d_samples.re(j)[n], d_samples.im(j)[n]));
            };
            d_energy[j] += gained(first) + second_weight * gained(second);
            cf64 gains[2];
            for (Index k : {0, 1}) {
                const double before = d_pivots[j];
                d_pivots[j] = std::max(before + weights[k] * power(heads[k]), d_floors[j]);
                const double share = weights[k] / d_pivots[j];
                gains[k] = share * std::conj(heads[k]);
                weights[k] = share * before;
            }
            const Cx<double> p = splat(heads[0]), q = splat(heads[1]), r = splat(heads[2]);
            const Cx<double> u_gain = splat(gains[0]), v_gain = splat(gains[1]);
            double *re = d_lower.re(j), *im = d_lower.im(j);
            const auto rows_from = [&](Index i, auto kept) {
                const Cx<double> entry{load(re + i), load(im + i)};
                if (scoring) {
                    const Cx<double> x = mul_sub(entry, r, {load(x_re + i), load(x_im + i)});
                    store(x.re, x_re + i), store(x.im, x_im + i);
                }
                const Cx<double> u = kept(mul_sub(entry, p, {load(u_re + i), load(u_im + i)}));
                const Cx<double> between = mul_add(u, u_gain, entry);
                const Cx<double> v = kept(mul_sub(between, q, {load(v_re + i), load(v_im + i)}));
                const Cx<double> after = mul_add(v, v_gain, between);
                store(u.re, u_re + i), store(u.im, u_im + i);
                store(v.re, v_re + i), store(v.im, v_im + i);
                store(after.re, re + i), store(after.im, im + i);
            };
            const Index top = j / lanes<double> * lanes<double>;
            const auto done = hn::FirstN(Tag<double>(), size_t(j + 1 - top));
            rows_from(top, [&](Cx<double> z) {
                return Cx<double>{hn::IfThenZeroElse(done, z.re), hn::IfThenZeroElse(done, z.im)};
            });
            for (Index i = top + lanes<double>; i < chains; i += lanes<double>)
                rows_from(i, [](Cx<double> z) { return z; });
        }
        return score;
    }

    const Index d_chains, d_length;
    Planar<double> d_samples, d_lower, d_vectors; //!< each row of `d_lower` is a column of L
    Reals d_pivots, d_floors, d_energy;
    Planar<float> d_singles; //!< the factor column by column, for each window of a vector
    Index d_at = 0;
};

//! A block's factors, by whichever of the two is faster.
class WindowFactors {
public:
    //! Unless they are `kept`, only the latest tile of windows is held.
    WindowFactors(Index chains, Index length, Index block, bool kept, InterruptCheck& interrupt)
        : d_chains(chains), d_kept(kept), d_interrupt(interrupt) {
        if (chains < many_chains)
            d_tile = d_sliding.emplace(chains, length, block).tile;
        else
            d_updated.emplace(chains, length, block);
        d_factors.resize(round_up(kept ? block : d_tile, widest) / lanes<float> *
                         factor_size(chains));
    }

    void restart(const Samples& samples, Index first, Index count) {
        d_sliding ? d_sliding->restart(samples, first, count, d_interrupt)
                  : d_updated->restart(samples, first, count, d_interrupt);
        d_count = round_up(count, lanes<float>);
        d_held = d_made = 0;
    }

    //! Null for few chains. Where each factor serves once, this spares putting it in the lanes.
    UpdatedCholesky* one_by_one() { return d_updated && !d_kept ? &*d_updated : nullptr; }

    //! Of the vector of windows from `at`. None may be skipped.
    HWY_INLINE const float* operator()(Index at) {
        if (at == d_made)
            make_tile();
        return place(at);
    }

    //! Of every window; they must be kept.
    const float* all() {
        while (d_made < d_count)
            make_tile();
        return d_factors.data();
    }

private:
    static constexpr Index many_chains = 14;

    float* place(Index at) {
        return &d_factors[size_t(at - d_held) / lanes<float> * factor_size(d_chains)];
    }

    HWY_NOINLINE void make_tile() {
        const Index count = std::min(d_tile, d_count - d_made);
        d_held = d_kept ? 0 : d_made;
        d_sliding ? d_sliding->factorise(d_made, count, place(d_made))
                  : d_updated->next(place(d_made));
        d_made += count;
        d_interrupt.worked(8 * count * d_chains * d_chains);
    }

    const Index d_chains;
    const bool d_kept;
    InterruptCheck& d_interrupt;
    std::optional<SlidingCholesky> d_sliding;
    std::optional<UpdatedCholesky> d_updated;
    Buffer<float> d_factors;
    Index d_tile = lanes<float>, d_count = 0, d_held = 0, d_made = 0;
};

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
