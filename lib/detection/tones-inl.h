// SPDX-License-Identifier: GPL-3.0-or-later
// Reading a stream without its DC and steady tones, a block at a time and only where asked.

// Highway includes this once for each instruction set, so the guard toggles.
#if defined(MMSYNC_TONES_INL_H) == defined(HWY_TARGET_TOGGLE)
#ifdef MMSYNC_TONES_INL_H
#undef MMSYNC_TONES_INL_H
#else
#define MMSYNC_TONES_INL_H
#endif

#include "algebra/fft.h"
#include "algebra/periodogram-inl.h"

#include <gnuradio/mmsync/tones.h>

#include <deque>
#include <memory>
#include <utility>

HWY_BEFORE_NAMESPACE();
namespace gr::mmsync::HWY_NAMESPACE {

//! Fits and removes the tones of one chain's span. Each piece of the span counts inversely to its
//! power, so bursts neither hide a tone nor pass for one.
class ToneFit {
public:
    ToneFit(Index span, Index piece)
        : d_piece(piece), d_forward(2 * span, Fft::forward), d_residual(1, span),
          d_phasors(1, span), d_weighted(1, span), d_weights(span / piece), d_time(2 * span),
          d_spectrum(2 * span) {}

    Planar<double>& residual() { return d_residual; }

    //! Takes out one more tone, if the strongest holds this share of the weighted power.
    bool remove_next(double share) {
        reweigh();
        weigh_rows();
        interleave(d_weighted.rows.re(0), d_weighted.rows.im(0), d_residual.width, d_time.data());
        d_forward(d_time.data(), d_spectrum.data());
        const Index top = strongest(d_spectrum.data(), Index(d_spectrum.size()));
        const Tone tone = climb(double(top) / double(d_spectrum.size()));
        if (!(std::norm(tone.amplitude) * d_total_weight > share * d_weighted_energy))
            return false;
        add(tone, -1.0);
        d_tones.push_back(tone);
        // Only now do the weights show the bursts that a strong tone has covered.
        reweigh();
        for (Tone& each : d_tones) {
            add(each, 1.0);
            weigh_rows();
            add(each = climb(each.frequency), -1.0);
        }
        return true;
    }

    void restart(Index length) {
        d_length = length;
        d_tones.clear();
    }

    Index tones() const { return Index(d_tones.size()); }

private:
    struct Tone {
        double frequency;
        cf64 amplitude;
    };

    void reweigh() {
        const Index pieces = d_length / d_piece;
        std::fill(d_weights.begin(), d_weights.end(), 0.0);
        double least = HUGE_VAL;
        for (Index p = 0; p < pieces; p++) {
            Vec<double> energy = splat(0.0);
            for (Index n = p * d_piece; n < (p + 1) * d_piece; n += lanes<double>)
                energy = add_power(load(d_residual, 0, n), energy);
            least = std::min(least, d_weights[p] = total(energy) + 1e-300);
        }
        d_total_weight = 0.0;
        for (Index p = 0; p < pieces; p++)
            d_total_weight += double(d_piece) * (d_weights[p] = least / d_weights[p]);
        d_weighted_energy = least * double(pieces);
        // Keeps the single-precision FFT in range, whatever the samples' scale.
        const double unit = 1.0 / std::sqrt(least);
        for (double& weight : d_weights)
            weight *= unit;
        d_total_weight *= unit;
        d_weighted_energy *= unit;
    }

    void weigh_rows() {
        for (Index p = 0; p < Index(d_weights.size()); p++)
            for (Index n = p * d_piece; n < (p + 1) * d_piece; n += lanes<double>)
                store(scale(load(d_residual, 0, n), splat(d_weights[p])), d_weighted.rows, 0, n);
    }

    Tone climb(double from) {
        const double bin = 1.0 / double(d_length);
        d_weighted.evaluate(from);
        const double frequency = d_weighted.climb(from - bin, from + bin, 1e-3);
        return {frequency, d_weighted.transform(0) / d_total_weight};
    }

    void add(const Tone& tone, double sign) {
        fill_phasors(-tone.frequency, d_phasors);
        const Cx<double> amplitude = splat(sign * tone.amplitude);
        for (Index n = 0; n < d_residual.width; n += lanes<double>)
            store(mul_add(load(d_phasors, 0, n), amplitude, load(d_residual, 0, n)), d_residual, 0,
                  n);
    }

    const Index d_piece;
    const Fft d_forward;
    Planar<double> d_residual, d_phasors;
    Periodogram d_weighted;
    std::vector<double> d_weights;
    Buffer<cf32> d_time, d_spectrum;
    std::vector<Tone> d_tones;
    Index d_length = 0;
    double d_total_weight = 0.0, d_weighted_energy = 0.0;
};

//! Where the windows that were asked for begin.
struct View {
    Samples samples;
    Index first;
};

class ToneFreeReader {
public:
    explicit ToneFreeReader(const Stream& stream)
        : d_stream(stream), d_piece(std::max<Index>(stream.block / pieces_in_a_block, 1)),
          d_forward(2 * d_piece, Fft::forward), d_time(2 * d_piece), d_spectrum(2 * d_piece),
          d_cleared(stream.samples.chains) {}

    //! Holds [first, first + count) until the next call. Without tones nothing is copied.
    View view(Index first, Index count) {
        const Samples& raw = d_stream.samples;
        const Overlap inside(raw, first, count);
        const Index from = first + inside.from, to = first + inside.to, size = d_stream.block;
        bool copied = false;
        for (Index at = from; size && at < to;) {
            const Index begin = at - (at + d_stream.origin) % size,
                        stop = std::min(begin + size, to);
            const Block& block = cleaned(begin);
            if (!block.samples.empty() && !std::exchange(copied, true)) {
                d_view.resize(raw.chains * (to - from));
                for (Index i = 0; i < raw.chains; i++)
                    std::copy_n(raw.chain(i) + from, to - from, &d_view[i * (to - from)]);
            }
            for (Index i = 0; i < raw.chains && !block.samples.empty(); i++)
                std::copy_n(&block.samples[i * size + at - begin], stop - at,
                            &d_view[i * (to - from) + at - from]);
            at = stop;
        }
        if (!copied)
            return {raw, first};
        return {{d_view.data(), raw.chains, to - from, to - from}, first - from};
    }

private:
    static constexpr Index pieces_in_a_block = 8;
    static constexpr Index most_tones = 8;
    static constexpr double steady_share = 0.6;
    static constexpr size_t blocks_kept = 4;
    // Single precision leaves about this much of a tone's power behind.
    static constexpr double rounding = 1e-12;

    struct Block {
        Index begin;
        Buffer<cf32> samples; //!< (chains, block); empty if there were no tones
    };

    const Block& cleaned(Index begin) {
        for (const Block& block : d_blocks)
            if (block.begin == begin)
                return block;
        if (d_blocks.size() == blocks_kept)
            d_blocks.pop_front();
        Block& block = d_blocks.emplace_back(Block{begin, {}});
        const Samples& raw = d_stream.samples;
        const Index size = d_stream.block, stop = std::min(begin + size, raw.length);
        const Index first = std::max<Index>(stop - 2 * size, 0), from = std::max<Index>(begin, 0);
        for (Index i = 0; i < raw.chains; i++) {
            if (!remove_tones(raw.chain(i) + first, stop - first, d_cleared[i]))
                continue;
            if (block.samples.empty()) {
                block.samples.resize(raw.chains * size);
                for (Index j = 0; j < raw.chains; j++)
                    std::copy_n(raw.chain(j) + from, stop - from,
                                &block.samples[j * size + from - begin]);
            }
            std::copy_n(&d_span[from - first], stop - from,
                        &block.samples[i * size + from - begin]);
        }
        return block;
    }

    //! Leaves the span without its tones in `d_span`, if it has any.
    bool remove_tones(const cf32* span, Index length, const cf32*& cleared) {
        double loudness = 0.0;
        if (!shows_a_tone(span, length, loudness, cleared))
            return false;
        if (!d_fit)
            d_fit = std::make_unique<ToneFit>(2 * d_stream.block, d_piece);
        Planar<double>& residual = d_fit->residual();
        d_fit->restart(length);
        deinterleave(span, length, residual.re(0), residual.im(0));
        d_span.resize(length);
        const double floor = rounding * loudness;
        // Loud pieces dilute the share that the quietest one has shown.
        while (d_fit->tones() < most_tones && d_fit->remove_next(0.5 * d_stream.share)) {
            interleave(residual.re(0), residual.im(0), length, d_span.data());
            const cf32* none = nullptr;
            if (!shows_a_tone(d_span.data(), length, loudness, none) || loudness < floor)
                break;
        }
        return d_fit->tones() > 0;
    }

    //! A steady tone must stand out in the quietest piece, whose energy this also gives.
    //! Neighbouring blocks often share that piece; `cleared` is the last that showed none.
    bool shows_a_tone(const cf32* span, Index length, double& least, const cf32*& cleared) {
        const cf32* quietest = nullptr;
        least = HUGE_VAL;
        for (const cf32* piece = span; piece + d_piece <= span + length; piece += d_piece) {
            const float* parts = reinterpret_cast<const float*>(piece);
            Vec<float> even = splat(0.0f), odd = even;
            for (Index n = 0; n < 2 * d_piece; n += 2 * lanes<float>) {
                const Vec<float> a = load(parts + n), b = load(parts + n + lanes<float>);
                even = hn::MulAdd(a, a, even);
                odd = hn::MulAdd(b, b, odd);
            }
            if (const double energy = total(even + odd); energy < least) {
                least = energy;
                quietest = piece;
            }
        }
        if (!quietest || least == 0.0 || quietest == cleared)
            return false;
        std::copy_n(quietest, d_piece, d_time.data());
        d_forward(d_time.data(), d_spectrum.data());
        const Index top = strongest(d_spectrum.data(), 2 * d_piece);
        const double peak = power(d_spectrum[top]);
        const bool shows = peak > d_stream.share * double(d_piece) * least;
        cleared = shows ? nullptr : quietest;
        return shows && is_steady(span, length, top, peak);
    }

    //! Narrowband payload has peaks too, but at other frequencies in the other pieces.
    bool is_steady(const cf32* span, Index length, Index bin, double peak) {
        Planar<double> turn(1, d_piece), piece(1, d_piece);
        fill_phasors(-double(bin) / double(2 * d_piece), turn);
        const Index pieces = length / d_piece;
        const double mean = sum_of(pieces, [&](Index p) {
            deinterleave(span + p * d_piece, d_piece, piece.re(0), piece.im(0));
            return power(inner(piece, 0, turn, 0, d_piece)) / double(pieces);
        });
        return mean > steady_share * peak;
    }

    const Stream& d_stream;
    const Index d_piece;
    const Fft d_forward;
    Buffer<cf32> d_time, d_spectrum, d_span, d_view;
    Buffer<const cf32*> d_cleared;
    std::deque<Block> d_blocks;
    std::unique_ptr<ToneFit> d_fit;
};

} // namespace gr::mmsync::HWY_NAMESPACE
HWY_AFTER_NAMESPACE();

#endif
