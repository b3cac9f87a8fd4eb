// SPDX-License-Identifier: GPL-3.0-or-later
// A frame with its model, and the steps that the fit takes on it.
#pragma once

#include "algebra/numbers.h"

#include <gnuradio/mmsync/one_tap.h>
#include <gnuradio/mmsync/model.h>

#include <list>

namespace gr::mmsync {

constexpr double tiny = 1e-150; // keeps a division finite, and its square still a normal number

constexpr double mostly_beside = 0.5; //!< of `Model::in_band`: below it, so is the noise

struct Model {
    double cfo = 0.0;
    Index taps = 1;
    Buffer<Index> chosen; //!< of the dictionary, its rays last; empty to fit the taps themselves
    Noise noise = Noise::common;
    Reals tones;            //!< their frequencies
    Matrix tone_gains;      //!< (chains, tones), at the first sample
    Complexes image;        //!< for each chain, or empty
    Buffer<Index> outliers; //!< their rows
    Matrix clicks;          //!< (chains, length): what is taken out of those
    bool coloured = false;
    Matrix predictors; //!< against that colour: row k has order k, newest sample last; or empty
    double redundancy = 1.0;      //!< samples of the noise behind that filter that are worth one
    double spread = 1.0;          //!< likewise without the filter
    double in_band = 1.0;         //!< the noise where the signal is, over its mean
    Reals track;                  //!< radians at each sample, or empty
    double level = 0.0;           //!< of the phase noise
    double cfo_information = 0.0; //!< if `weigh_the_ends` has found it
    double added_cfo_var = 0.0, added_phase_var = 0.0;
    Reals left_over, signal; //!< each chain's energies, once the fit has been examined
    Evidence evidence;
    int flags = 0;

    bool is_filtered() const { return predictors.rows() > 0; }
    bool has_cleanup() const { return !tones.empty() || !image.empty(); }
    bool has_terms() const {
        return has_cleanup() || level > 0.0 || coloured || !chosen.empty() || !outliers.empty();
    }
    bool is_plain() const { return taps == 1 && noise == Noise::common && !has_terms(); }
};

//! A basis behind the filter for coloured noise, if there is one.
class FilteredBasis {
public:
    FilteredBasis(const Matrix& plain, const Matrix& predictors);

    const Matrix& plain;
    bool is_filtered() const { return d_columns.rows() > 0; }
    //! Orthonormal. A wide basis is costly to make so, and `fitted` does not need it.
    Matrix left() const { return is_filtered() ? d_to_plain * d_columns : plain; }
    Matrix fitted(const Matrix& filtered_rows) const;
    Matrix in_plain(const Matrix& fitted) const {
        return is_filtered() ? fitted * d_to_plain : fitted;
    }

private:
    Matrix d_columns, d_to_plain;
};

//! Rows behind that filter too, and their coordinates in the basis.
class Prewhitened {
public:
    Prewhitened(Matrix derotated, const FilteredBasis& basis, const Matrix& predictors);

    const FilteredBasis& basis;
    const Matrix rows, fitted;
    Index freedom() const { return rows.columns() - fitted.columns(); }
    //! Of the generalised least-squares fit, in the basis that was not filtered.
    Matrix coordinates() const { return basis.in_plain(fitted); }
};

//! A term that acts on the samples is taken out of them, so that the rest sees a plain frame.
class Frame {
public:
    Frame(const ModelPlan& plan, Matrix received, Model model);

    const ModelPlan& plan;
    const Matrix received; //!< (chains, length)
    Model model;
    Matrix cleaned;      //!< without the tones, the image, the outliers and the track
    Index cleanings = 0; //!< counts its changes

    const TapBasis& basis() const { return plan.basis(model.taps); }
    const Columns& columns() const { return model.chosen.empty() ? basis() : d_chosen; }
    //! Each must follow a change of the model: of its terms, its columns, or its predictors.
    void clean();
    void rechoose();
    void refilter();
    //! Some columns of `cleaned`, without the CFO.
    Matrix derotated(Index first, Index count) const;
    Matrix derotated(const Columns& basis) const { return derotated(basis.first, basis.rows()); }
    //! What `derotated` has taken out of those columns, the track included.
    Matrix turn(const Columns& basis) const;
    //! Of `derotated`. It holds until the next call, which costs nothing if nothing has changed.
    const Prewhitened& projected(const Columns& basis) const;
    //! It is kept for as long as it holds.
    const FilteredBasis& filtered_basis(const Matrix& plain) const;

private:
    const Matrix& steady_turn() const;

    Columns d_chosen;
    mutable Matrix d_turn;
    mutable double d_turn_cfo = NAN;
    mutable std::list<FilteredBasis, Recycling<FilteredBasis>> d_filtered;
    mutable std::optional<Prewhitened> d_projected;
    mutable std::tuple<const Columns*, double, Index> d_projected_at{};
};

//! What a fit leaves over, in the forms that the tests start from; (chains, the basis's rows).
class Residual {
public:
    Residual(const Frame& frame, const Columns& basis);
    //! With something put back that a term had taken out.
    Residual(const Residual& other, const Matrix& restored);

    const Columns* basis;
    Matrix signal, values; //!< neither has what the training's neighbours may have left
    double floor;

    Index chains() const { return values.rows(); }
    const Matrix& loaded_scatter() const;
    const Matrix& white() const;
    const Matrix& unit_white_signal() const;

private:
    const Matrix& whitener() const;
    mutable Matrix d_scatter, d_whitener, d_white, d_white_signal;
};

// frame.cc

//! Keeps noiseless and dead chains finite; SNR then reads about 130 dB.
double residual_floor(const Reals& energy);
//! Sum of e e^H from the sum of y y^H and the fit's coordinates; always invertible.
Matrix residual_scatter(const Matrix& whole, const Matrix& fitted);
Matrix loaded(Matrix scatter, double floor);
//! Whether so many residual samples pin down a whole covariance matrix.
bool can_correlate(Index freedom, Index chains);
//! Makes the chains orthonormal; just equal, if there are many.
Matrix whitener_of(const Matrix& loaded_scatter, Index freedom);
//! The inverse of the residual's scatter, as the model sees it.
Matrix noise_weights(const Matrix& residual, Noise noise);
Matrix remainder(const Matrix& rows, const Matrix& left);
Matrix unit_rows(const Matrix& rows);
Matrix ramp(double first, Index count);
Matrix prediction_errors(const Matrix& rows, const Matrix& predictors);

// Each of these has its file.

bool can_tell_lateness(const Frame& frame);
//! Of a frame with one tap: its delay from the grid, in error bars.
double lateness(const Frame& frame);
Index choose_taps(const Frame& frame);
Noise choose_noise(const Frame& frame);
//! For `Model::chosen`.
Buffer<Index> choose_columns(const Frame& frame);
Columns orthonormal_columns(const Dictionary& dictionary, const Buffer<Index>& chosen);
//! For chosen columns; it leaves the frame as it is where that would not help.
void weigh_the_ends(Frame& frame);
//! Returns the nats that it has gained. Roughly is near enough to choose a model at.
double refine_cfo(Frame& frame, bool roughly = false);

Matrix tone_rows(const Reals& frequencies, Index first, Index count);
Reals find_tones(const Matrix& values, double floor, Index freedom, const ToneThresholds& limits);
//! Orthonormal rows that span those tones.
Matrix tone_basis(const Reals& frequencies, Index count);
//! These four return whether the frame's samples have changed.
bool fit_tones_before_echoes(Frame& frame);
bool fit_tones(Frame& frame, const Residual& residual);
bool fit_outliers(Frame& frame, const Residual& residual);
bool fit_image(Frame& frame, const Residual& residual);

//! Samples of these rows that are worth one independent sample, from their first lags.
double redundancy_of(const Matrix& values, Index order);
void fit_colour(Frame& frame, const Residual& residual);
//! The spectrum's mean under `weights`, which are on a grid of bins, over its plain mean.
double level_in(const Matrix& values, const Reals& weights);

//! Without a level, at the plan's, or else at the frame's own.
void track_phase(Frame& frame, const Residual& residual, std::optional<double> level);
//! Of the log-likelihoods in `Evidence::nats`. The level is 0 unless it beats none at all by
//! `proof`.
double likeliest_level(const Reals& nats, double proof);
double nats_at(const Reals& nats, double level);
//! What that level adds to the variance of a straight line's CFO, and of its first phase.
inline double wiener_cfo_var(double level, Index length) {
    return 1.2 * square(level / two_pi) / double(length);
}
inline double wiener_phase_var(double level, Index length) {
    return square(level) * double(length) * 2.0 / 15;
}
constexpr double own_phase_noise_proof = 12.0; //!< nats, for one frame by itself

bool has_room_for_tests(const Frame& frame);
//! Sets the model's flags and evidence.
void check_fit(Frame& frame, const Residual& residual);

//! The periodogram's CFO, unless tones, noisy chains or echoes would mislead it.
class CoarseCfo {
public:
    explicit CoarseCfo(const ModelPlan& plan);
    FlatFit flat_fit(const Matrix& y, std::optional<double> near = {});
    //! `plain` is the flat fit's CFO for these samples, if it is known.
    double starting_cfo(Matrix y, std::optional<double> plain);

private:
    std::pair<double, double> coarse_cfo(const Matrix& y, const TapBasis& basis);

    const ModelPlan& d_plan;
    const std::unique_ptr<FlatFitter> d_fitter;
    Matrix d_projector_lags;
};

//! `cfo` must be within the main lobe.
Model fit_model(const ModelPlan& plan, Matrix received, double cfo);
//! Gives a frame with one tap a second ray beside it, on the side of `lateness`.
void leave_the_grid(Frame& frame, double lateness);
void set_phase_noise(Frame& frame, const Judgement& judged);

//! Those whose samples pile up on a rail, as those of a noiseless frame do too.
Buffer<Index> clipped_chains(const Matrix& y);
struct ChainOffset {
    int flag; //!< 0 if it is nowhere else
    Index delay;
};
//! Where a chain that shows little signal has it instead. `around` has equally many samples on each
//! side of `chain`, and `own` is the share of its energy that the fit has found.
ChainOffset chain_offset(const ModelPlan& plan, const Matrix& chain, const Matrix& around,
                         double cfo, double own);

//! Adds `idle_snr` and `distortion`, and says whether the fit is distorted. Each of `pieces` is a
//! chain's samples before the frame, (pieces, idle_piece).
constexpr Index idle_piece = 32, idle_guard = 8; // the guard is left to pulses and echoes
bool compare_with_idle(const std::vector<Matrix>& pieces, const Model& model, Index length,
                       Description& out);

} // namespace gr::mmsync
