% SPDX-License-Identifier: GPL-3.0-or-later
% Saved the workspaces here with GNU Octave 7.3. clean.npy is `rx`.
t = exp(0.5i * pi * [0 1 3 2 2 0 3 3 1 0 2 1 1 1 3 0 2 3 0 0]);
randn("seed", 1);
sent = [zeros(1, 11), t, zeros(1, 5)];
rx = round([9000; 6000i] * sent + 500 * complex(randn(2, 36), randn(2, 36))) / 32768;
s = struct("note", "# name: text", "inner", rx.', "fc", 28e9);
chains = {rx(1, :), rx(2, :).'};
words = int16(32768 * cat(3, real(rx.'), imag(rx.')));
I = real(rx); Q = imag(rx);
narrow = rx;
cube = cat(3, -rx, rx, rx);
captures = {-rx, rx, rx};
fs = 2e6; steps = 1:5; nothing = []; done = true;
clear sent
save_header_format_string("# Created by Octave");
save -hdf5 hdf5.mat
narrow = single(rx); several = struct("a", {1, 2}); % which it cannot save as HDF5
save -text text.mat
save -v7 v7.mat
