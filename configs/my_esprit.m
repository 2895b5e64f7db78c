function doas = my_esprit(observation, options)
  % Least-squares ESPRIT on a uniform line. The sub-arrays are options.shift sensors apart; by default, one.
  shift = 1;
  if isfield(options, 'shift'), shift = options.shift; end
  [vectors, values] = eig((observation.covariance + observation.covariance') / 2);
  [~, order] = sort(diag(values), 'descend');
  signal = vectors(:, order(1:observation.num_sources));
  steps = eig(signal(1:end - shift, :) \ signal(1 + shift:end, :));
  distance = observation.positions(1 + shift) - observation.positions(1);
  doas = asin(-angle(steps) / (2 * pi * distance)) * 180 / pi;
end
